"""These tests examine the assumptions, the goodness of fit and the saddlepoint approximation."""
