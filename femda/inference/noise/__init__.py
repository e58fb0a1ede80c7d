"""What the sensors add to the ideal readings: noise, outliers and bias."""
