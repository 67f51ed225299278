"""Forecasts of one regular series from its own past and the calendar."""

from twin.estimation.forecasting.forecaster import Forecast, forecast

__all__ = ["Forecast", "forecast"]
