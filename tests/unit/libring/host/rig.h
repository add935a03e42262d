/* rig.h: real hosts for tests, on loopback and in a temporary folder. */
#pragma once
#include <criterion/criterion.h>
#include <errno.h>

#include "base/fiber.h"
#include "host/host.h"

/* A suite's .init and .fini. */
void rig_start(void);
void rig_finish(void);

/* Gives a path within the test's folder, valid until rig_finish(). */
const char *rig_path(const char *name);

/* A cluster of one metaserver, "one", on a free port of `host`, with keys of its own. `lines` are
 * added to [cluster]. Gives the path of its rfs.conf. */
const char *rig_cluster(const char *name, const char *host, const char *lines);

/* Both are freed by rig_finish(). */
struct setup *rig_server(const char *conf);
struct setup *rig_client(const char *conf, enum role role);

/* Runs the story in a fiber of a new host, and destroys that. */
typedef void story(struct host *host, struct env *env);
void rig_run(const struct setup *setup, story *tell);

#define assert_contains(text, part)                                                                \
    cr_assert(text &&strstr(text, part), "\"%s\" lacks \"%s\"", text ? text : "", part)
