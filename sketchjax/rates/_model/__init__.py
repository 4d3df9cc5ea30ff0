"""What the three answers share: a method as a random linear map on its error, and its moments."""
