"""Models rewritten in ways that change no solution, and judged as they were first written."""
