/*
 * gather.h: makes whole small files in the live tree. Those that are asked for in one directory
 * while a request for it is under way all go in the next.
 */
#pragma once
#include "client/client.h"

struct gatherer;

struct gatherer *gatherer_create(void);
void gatherer_destroy(struct gatherer *gatherer); /* once every call has returned */

/* As an exclusive create, a write and a close. No signal ends it. Gives -EOPNOTSUPP, having done
 * nothing, if the file is to be made by those calls instead. */
int gatherer_put(struct gatherer *gatherer, struct client *client, const struct client_user *user,
                 uint64_t directory, struct span name, uint32_t mode, struct span bytes);
