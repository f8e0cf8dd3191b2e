"""The numerical results of Cuchiero, Reisinger and Rigger, and the fractional case."""
