"""Option contracts and market models, priced by solving their equations."""

from parabolix.finance._pricing import price, problem
from parabolix.finance._quote import Quote
from parabolix.finance._rows import FailureWarning
from parabolix.finance._statement import Statement
from parabolix.finance.calibration._calibration import Calibration, calibrate
from parabolix.finance.calibration._implied import implied_volatility
from parabolix.finance.instruments._closed_forms import closed_form
from parabolix.finance.instruments._contracts import (
    American,
    Average,
    Basket,
    Bermudan,
    Call,
    DigitalCall,
    DigitalPut,
    KnockIn,
    KnockOut,
    Maximum,
    Minimum,
    Put,
    Spread,
)
from parabolix.finance.instruments._curves import Curve
from parabolix.finance.instruments._dates import years
from parabolix.finance.instruments._models import (
    SABR,
    Bates,
    BlackScholes,
    CorrelatedAssets,
    Dividend,
    Heston,
    Kou,
    LocalVolatility,
    Merton,
)
from parabolix.finance.instruments._option import Option

__all__ = [
    "SABR",
    "American",
    "Average",
    "Basket",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Calibration",
    "Call",
    "CorrelatedAssets",
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "Dividend",
    "FailureWarning",
    "Heston",
    "KnockIn",
    "KnockOut",
    "Kou",
    "LocalVolatility",
    "Maximum",
    "Merton",
    "Minimum",
    "Option",
    "Put",
    "Quote",
    "Spread",
    "Statement",
    "calibrate",
    "closed_form",
    "implied_volatility",
    "price",
    "problem",
    "years",
]
