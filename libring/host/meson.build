libhost = libring
