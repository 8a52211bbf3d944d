"""Export to SavedModel, TF-Serving and ONNX."""
