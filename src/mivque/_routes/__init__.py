"""How a fit is computed. A route is chosen once, and owns its fall-backs and its memory."""
