"""Fixed effects, solved for without their dummies."""
