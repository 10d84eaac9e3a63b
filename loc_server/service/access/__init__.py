"""Who may use the server: tokens, TLS, and the limit on callers that have shown no token."""
