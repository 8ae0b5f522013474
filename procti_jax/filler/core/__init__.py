"""The arrays that the parts of the filler pass around: panels, matrices, fitted state and predictions."""
