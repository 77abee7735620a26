"""Changes to a method's duals, certificate or ray that may make them pass. They only propose."""
