/* durable.h: knows where this client has changes that may not be on disk, and puts them there. */
#pragma once
#include "client/session/session.h"

struct durable *durable_create(void);
void durable_destroy(struct durable *durable);

/* Call after each request, with its result. Returns that, or the error of the sync that
 * client_set_synchrony() asks for. */
int durable_after_call(struct client *client, const struct rpc_method *method, uint64_t ino,
                       int result);

/* Syncs every partition that this client has changed since it last did so. */
int durable_sync_all(struct client *client);
