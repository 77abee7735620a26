"""From a flat list of terms to f + h + chi."""
