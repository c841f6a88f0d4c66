"""From a CSV of American option quotes to a smile, a risk table and a fitted surface.

The data is synthetic. The script first writes the file itself, from a known local volatility with
the noise of a bid–ask spread, and spoils three rows as a real feed would. To read a file of your
own, with the same columns, give its path: `python option_chain.py quotes.csv`.
"""

import csv
import io
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import parabolix as pb
from parabolix import finance as fin

CSV = "synthetic_quotes.csv"
COLUMNS = ["expiry", "type", "strike", "bid", "ask"]
TODAY, SPOT = "2026-01-05", 100.0
DISCOUNT_FACTORS = {"2026-04-06": 0.9902, "2026-07-06": 0.9799, "2027-01-05": 0.9589}
DIVIDENDS = {"2026-02-13": 0.7, "2026-05-15": 0.7, "2026-08-14": 0.75, "2026-11-13": 0.75}
EXPIRIES = ["2026-02-20", "2026-04-17", "2026-07-17", "2026-12-18"]

MARKET = {
    "rate": fin.Curve.from_discount_factors(
        fin.years(list(DISCOUNT_FACTORS), TODAY), list(DISCOUNT_FACTORS.values())
    ),
    "dividends": [
        fin.Dividend(fin.years(date, TODAY), amount=amount) for date, amount in DIVIDENDS.items()
    ],
}
KNOTS = np.linspace(70, 130, 9), fin.years(EXPIRIES, TODAY)


def local_volatility(values):
    """Linear in the spot, and constant from one expiry to the next."""
    surface = pb.Table(KNOTS, values, kind=("linear", "step"))
    return fin.LocalVolatility(SPOT, volatility=surface, **MARKET)


def true_surface():
    x, time = np.log(KNOTS[0] / SPOT)[:, None], KNOTS[1]
    return 0.2 + 0.02 * time + (0.8 * x**2 - 0.3 * x) / (1 + time)


def options_in(quotes):
    expiries = fin.years(quotes.expiry, TODAY)
    return fin.Option(quotes.type, quotes.strike, expiries, exercise=fin.American())


def write_synthetic_quotes():
    quotes = pd.DataFrame(
        {"expiry": expiry, "type": "Put" if strike < SPOT else "Call", "strike": strike}
        for expiry, time in zip(EXPIRIES, KNOTS[1], strict=True)
        for strike in np.round(SPOT * np.exp(0.3 * time**0.5 * np.linspace(-1, 0.9, 11)))
    )
    fair = fin.price(options_in(quotes), local_volatility(true_surface()), tol=1e-3).value
    half_spread = 0.01 + 0.006 * fair
    middle = fair + half_spread * np.random.default_rng(0).uniform(-1, 1, fair.size)
    quotes["bid"], quotes["ask"] = (middle - half_spread).round(2), (middle + half_spread).round(2)
    quotes.loc[3, "bid"] = np.nan
    quotes.loc[17, ["bid", "ask"]] *= 100
    quotes.loc[len(quotes)] = ["2025-12-19", "Put", 95, 0.0, 0.05]
    quotes.to_csv(CSV, index=False)


def read_text(path):
    """Spreadsheets save UTF-8, UTF-16 or the code page of Windows."""
    raw = Path(path).read_bytes()
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_cells(path):
    """The text under the header, by line number. Titles, empty rows and other columns are left."""
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        rows = {line: [cell.strip() for cell in row] for line, row in enumerate(reader, 1)}
        names = {line: [cell.lower() for cell in row] for line, row in rows.items()}
        if headers := [line for line, row in names.items() if set(COLUMNS) <= set(row)]:
            break
    else:
        sys.exit(f"{path} has no header with the columns {', '.join(COLUMNS)}.")
    header, cells = names[headers[0]], {}
    if repeated := [name for name in COLUMNS if header.count(name) > 1]:
        sys.exit(f"{path} has more than one column named {repeated[0]}.")
    width = max(k for k, name in enumerate(header, 1) if name)
    for line, row in rows.items():
        if line > headers[0] and any(row) and names[line] != header and row[0][:1] != "#":
            if any(row[width:]):
                sys.exit(f"Line {line} of {path} has more cells than the header: {row}")
            cells[line] = dict(zip(header, row, strict=False))
    if not cells:
        sys.exit(f"{path} has no quotes under its header.")
    return pd.DataFrame(cells.values(), list(cells), COLUMNS, object)


def read_quotes(path):
    """A row without a usable bid or ask stays, and fails later with the other bad quotes."""
    cells = read_cells(path)
    try:
        chain = options_in(cells)
    except pb.ProblemError as error:
        sys.exit(f"{path}, whose rows are its lines: {error}")
    expiry = pd.Timestamp(TODAY) + pd.to_timedelta(np.round(365 * chain.expiry), "D")
    quotes = {"expiry": expiry.strftime("%Y-%m-%d"), "type": chain.kind, "strike": chain.strike}
    return pd.DataFrame(quotes | {name: prices_in(cells[name]) for name in ("bid", "ask")})


def prices_in(column):
    """A dash or a word stands for a missing price; anything with digits must be a number."""
    given = column[column.str.contains(r"(?<!/)\d", na=False)]
    try:
        # A contract reads numbers as people write them, such as 1,250.00 or 2,50.
        numbers = fin.Call(given, expiry=0).strike
    except pb.ProblemError as error:
        sys.exit(str(error).replace("strike", column.name, 1))
    return pd.Series(numbers, given.index).reindex(column.index).to_numpy()


def risk_table(book, model):
    """For one of each option, summed by expiry."""
    quote = fin.price(options_in(book), model, tol=1e-3)
    gradient = quote.gradient()
    buckets = [
        ("delta", ["spot"], gradient["spot"][:, None]),
        ("vega per point", EXPIRIES, gradient["volatility"].sum(axis=1) / 100),
        ("rho per 1%", list(DISCOUNT_FACTORS), gradient["rate"] / 100),
        ("per 1.00 of dividend", list(DIVIDENDS), gradient["dividends"]),
    ]
    risks = {name: pd.DataFrame(risk, book.index, labels) for name, labels, risk in buckets}
    return pd.concat(risks, axis=1).groupby(book.expiry).sum().T


def plot(fit):
    figure, (smiles, surface) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    fit.plot(smiles)
    lines = zip(smiles.lines[::2], fit.model.volatility.values.T, true_surface().T, strict=True)
    for smile, fitted, true in lines:
        surface.plot(KNOTS[0], fitted, color=smile.get_color())
        surface.plot(KNOTS[0], true, ":", color=smile.get_color())
    surface.set(xlabel="Spot", ylabel="Local volatility", title="Fitted (solid) and true (dotted)")
    figure.suptitle("Synthetic quotes")
    figure.savefig("option_chain.png")


def main(path=None):
    if path is None:
        write_synthetic_quotes()
    quotes = read_quotes(path or CSV)
    quotes["middle"] = (quotes.bid + quotes.ask) / 2
    print(f"{len(quotes)} quotes in {path or CSV}")

    flat = fin.BlackScholes(SPOT, volatility=0.2, **MARKET)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fin.FailureWarning)
        quotes["implied"] = fin.implied_volatility(
            options_in(quotes), flat, quotes.middle, tol=1e-4, on_error="nan"
        )
    print(*(warning.message for warning in caught), sep="\n")
    book = quotes.dropna(subset="implied")

    start = local_volatility(np.full(true_surface().shape, book.implied.median()))
    weights = 1 / (book.ask - book.bid)
    fit = fin.calibrate(options_in(book), start, book.middle, fit=["volatility"], weights=weights)
    print(f"\n{fit}")
    print(f"Typical miss: {100 * fit.volatility_residuals.std():.2f} volatility points")

    risk = risk_table(book, fit.model)
    print(f"\nThe risk of one of each option\n{risk.round(3)}")
    plot(fit)
    return {"quotes": quotes, "fit": fit, "risk": risk}


if __name__ == "__main__":
    main(*sys.argv[1:2])
