import sys

from keras_bclista.cli import main

if __name__ == "__main__":
    sys.exit(main())
