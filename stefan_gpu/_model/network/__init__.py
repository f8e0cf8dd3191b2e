"""Networks of banks or of types, and the checks of the tables that describe them."""
