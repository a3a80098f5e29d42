"""Figures, and the page that holds them."""

from torchphase.report.page import write_report

__all__ = ["write_report"]
