"""Kubokawa's theory for any linear mixed model, in dense algebra."""
