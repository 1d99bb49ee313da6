"""Configs: from a TOML file to a `Study`."""

from jaxcal.cli.config.reader import Config
from jaxcal.cli.config.study import Study

__all__ = ["Config", "Study"]
