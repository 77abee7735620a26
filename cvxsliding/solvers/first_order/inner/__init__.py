"""The inner loops of sliding, each of which solves the prox of h + chi."""
