"""The functions of `jaxcal.plots`, by what they show."""
