"""Ways to factorise the outcome's covariance, behind one interface."""
