"""What the plot and the page both draw a map from."""
