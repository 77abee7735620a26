"""Changes to a method's answer, certificate or ray that may make them pass. They only propose."""
