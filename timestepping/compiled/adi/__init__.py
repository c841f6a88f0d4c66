"""The ADI schemes in one compiled loop."""
