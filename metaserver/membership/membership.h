/* membership.h: who this server is, and its part in agreeing on the cluster map. */
#pragma once
#include "metaserver/metaserver.h"

/* Checks the data folder, or formats an empty one, and sets server->membership. A folder of another
 * cluster or a newer format is refused untouched, with the reason logged. Waits. */
int membership_open(struct metaserver *server);

/* Starts to take part. Each new map goes to router_offer_map(). Does not wait. */
void membership_join(struct membership *membership);

void membership_destroy(struct membership *membership);

uint64_t membership_id(const struct membership *membership);

/* Does the current map show this run of this server? */
bool membership_registered(const struct membership *membership);
