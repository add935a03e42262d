/* attributes.h: inodes from the cache or their server. */
#pragma once
#include "client/session/session.h"

/* Returns false unless the cache can answer. */
bool attributes_from_cache(struct client *client, uint64_t ino, bool with_content, inode_view *out);

/* Asks the server whatever the cache says. A timeout of 0 is the configured one. */
int attributes_fetch(struct client *client, uint64_t ino, bool with_content, uint64_t timeout_ns,
                     inode_view *out);

struct stat attributes_stat(const Pb__Inode *inode);

Pb__Time attributes_time(struct timespec time);

/* Its body points into it. */
struct setattr_request {
    Pb__SetAttrRequest body;
    Pb__Time atime, mtime;
};

void attributes_request(uint64_t ino, const struct client_setattr *change,
                        struct setattr_request *out);
