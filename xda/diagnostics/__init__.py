"""Judging a result: scores, figures and a report."""

from xda.diagnostics.assessment import verdict
from xda.diagnostics.attribution import contributions
from xda.diagnostics.charts import plot_fit
from xda.diagnostics.impact import impacts
from xda.diagnostics.maps import plot_maps, plot_response
from xda.diagnostics.page import report
from xda.diagnostics.statistics import rank_histogram, scores, spread_skill

__all__ = [
    "contributions",
    "impacts",
    "plot_fit",
    "plot_maps",
    "plot_response",
    "rank_histogram",
    "report",
    "scores",
    "spread_skill",
    "verdict",
]
