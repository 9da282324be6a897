"""The loop's rounds in a fixed shape, so that one set of compiled programs fits thousands of small data sets."""
