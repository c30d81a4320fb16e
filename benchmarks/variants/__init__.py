"""Arms, levers, several outcomes and costs, put to the test."""
