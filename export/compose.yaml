# Serves saved_models/serving, and export/models/bclista as written by `bclista export --format
# serving`. Until that has run, its version 0 is a link to the universal model.
services:
  bclista:
    # Use a server at least as new as the TensorFlow that made the export, where there is one.
    image: tensorflow/serving:2.21.0
    command:
      - --model_config_file=/config/models.config
      - --enable_batching=true
      - --batching_parameters_file=/config/batching.config
      # The default of 30 s is less than a full queue takes.
      - --rest_api_timeout_in_ms=300000
    environment:
      TF_ENABLE_ONEDNN_OPTS: "1"
    # The server has no authentication, so its ports stay on this machine.
    ports:
      - 127.0.0.1:8500:8500
      - 127.0.0.1:8501:8501
    volumes:
      - ./models/bclista:/models/bclista:ro
      - ../saved_models:/saved_models:ro
      - ./models.config:/config/models.config:ro
      - ./batching.config:/config/batching.config:ro
