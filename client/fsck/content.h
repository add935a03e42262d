/* content.h: extents, the records of slices, and the copies that chunkservers really have. */
#pragma once
#include "client/fsck/pass.h"

struct content_check *content_check_create(struct pass *pass);
void content_check_destroy(struct content_check *check);

/* Keys come in order. */
void content_check_key(struct content_check *check, const struct key_fields *key,
                       struct span value);

/* Asks the chunkservers, and waits. */
void content_check_end_partition(struct content_check *check);
void content_check_end(struct content_check *check);
