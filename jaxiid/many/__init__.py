"""One model and many data sets: how each becomes a model, is fitted, and joins the results."""
