#!/usr/bin/env python
from forum.cli import main

if __name__ == "__main__":
    main()
