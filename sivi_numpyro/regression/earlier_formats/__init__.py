"""Opening, and predicting from, fits that earlier releases saved."""
