"""Work on recordings: replay, calibration, reports and analyses."""
