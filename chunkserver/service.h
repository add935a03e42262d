/* service.h: the chunkserver's answers to writes, reads, questions and deletes. */
#pragma once
#include "chunkserver/chunkserver.h"
#include "chunkserver/store/disk.h"

#define COMMIT_PATIENCE_NS SECONDS(10)

void service_start(struct chunkserver *server);

/* Refuses the call, and returns -ENXIO, unless `id` is this server's. */
int service_check_id(struct chunkserver *server, struct rpc_call *call, uint64_t id);

static inline struct order order_of(const Pb__ChunkOrder *order)
{
    return (struct order){order->epoch, order->position};
}

/* Before the disks are open: a server that did not know the question whether its copies are there
 * would pass for one of an older version, which is taken at the map's word. */
void service_start_early(struct chunkserver *server);
