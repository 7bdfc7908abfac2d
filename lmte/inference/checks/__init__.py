"""Check the assumptions, the goodness of fit and the saddlepoint approximation."""
