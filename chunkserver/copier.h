/* copier.h: makes or mends this server's copy of a slice, at the word of the slice's primary. */
#pragma once
#include "chunkserver/chunkserver.h"

struct copier *copier_start(struct chunkserver *server);
void copier_destroy(struct copier *copier);
