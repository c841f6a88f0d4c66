"""The time schemes, each written like its formula."""
