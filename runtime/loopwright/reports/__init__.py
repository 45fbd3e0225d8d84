"""The tuning report: one self-contained HTML page. Its charts, in `figures`, also serve the operator's page."""

from loopwright.reports.page import check_report_path, write_report

__all__ = ["check_report_path", "write_report"]
