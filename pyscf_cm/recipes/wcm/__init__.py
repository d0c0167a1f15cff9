"""omega-CM: a tuned short-range functional, exact long-range exchange, and the Feynman fluid."""
