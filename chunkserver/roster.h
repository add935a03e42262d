/*
 * roster.h: keeps the ids of the named keys on each disk. After the loss of every metaserver, that
 * tells a restore which keys of its backup have been revoked since.
 */
#pragma once
#include "chunkserver/chunkserver.h"

struct roster *roster_start(struct chunkserver *server); /* once the disks are open */
void roster_destroy(struct roster *roster);              /* after env_stop() */
