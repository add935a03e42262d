/*
 * identity.h: which chunkserver this is, and of which founding. The data folder says so, and each
 * disk too, so that the disks are taken in again after the loss of that folder. Each call waits.
 */
#pragma once
#include "chunkserver/chunkserver.h"

/* Sets server->id and server->founding. Logs why it fails. */
int identity_load(struct chunkserver *server);

/* Makes this the server's founding, once it is on disk. */
int identity_found(struct chunkserver *server, uint64_t founding);

/* Writes the identity to each working disk that lacks it. */
void identity_mark_disks(struct chunkserver *server);
