"""The conditional transport, for multilevel models. Their few global parameters, such as scales, are *hubs*."""
