"""What is written about a fill: the record of cells, the totals, the scorecard and the report."""
