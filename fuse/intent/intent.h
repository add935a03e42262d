/*
 * intent.h: a request does not say which system call it is part of. This folder finds that out from
 * /proc where it spares a round. Whenever /proc does not tell, the request is served the plain way.
 */
#pragma once
#include "fuse/mount.h"
#include "host/host.h"

/* ---- judges.c. Both are also true if it cannot be told. ---- */

bool judges_have_labels(void); /* is SELinux or Smack active? */

/* Is a BPF program loaded that could refuse a create? Keep *cleared_id, from 0, between calls. */
bool judges_have_programs(uint32_t *cleared_id);

/* ---- creates.c ---- */

struct creates *creates_new(void);
void creates_destroy(struct creates *creates);

/* For each GETATTR. Returns true, with an answer, if it only serves a check of rights that are
 * cached though the times are not. May wait. */
bool creates_answer_check(fuse_req_t request, uint64_t ino, struct client_attr *out);

/* For each LOOKUP. Returns true if the name may be called absent without asking, because the kernel
 * will then send CREATE. */
bool creates_presume_absent(fuse_req_t request, uint64_t directory, const char *name);

/* For a LOOKUP that has found the name absent. */
void creates_note_absent(fuse_req_t request);

/* For each CREATE. Returns whether its name was presumed absent. */
bool creates_was_presumed(fuse_req_t request);

/* Says that a presumption was wrong, or that the kernel may start the thread's call over, which it
 * does only once. Nothing is presumed for the thread until it is about to create a new name. */
void creates_beware(struct mount *mount, pid_t thread);

/* ---- ahead.c ---- */

struct ahead *ahead_new(struct host *host); /* free it with g_free(), after env_stop() */

/* Before a LOOKUP: caches the rest of the caller's path, if that seems worth while. May wait. */
void ahead_look(fuse_req_t request, uint64_t directory, const char *name);
