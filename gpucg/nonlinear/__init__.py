"""Line-search minimisers: one driver, and a direction for each method."""
