/* heads.h: tells what a message on the simulated network is. */
#pragma once
#include "rpc/rpc.h"

/* Fields are packed in order, so the start of a head tells its method without decoding it all. */
struct head_start {
    uint8_t bytes[12];
    size_t size;
};

struct head_start head_start_of(const struct rpc_method *method);
bool head_starts_with(GBytes *head, const struct head_start *start);

/* The body of a request of that method, for message_free(); or NULL for a reply. */
void *head_request(GBytes *head, const struct rpc_method *method);
