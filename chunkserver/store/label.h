/* label.h: the small files that say whose a folder is, and others of the same simple form. */
#pragma once
#include "base/config/config.h"

#define LABEL_FIELDS 3

/* Each is eight bytes of text that say what a file is. */
#define LABEL_SERVER "RFSCHUNK"
#define LABEL_DISK "RFS-DISK"
#define LABEL_OWNER "RFSOWNER"
#define LABEL_SCRUB "RFSSCRUB"

/* Waits. Returns -ENOENT if there is no such file. For any other error, *why says what is wrong
 * (damage, another cluster, a newer format), and the caller frees it. */
int label_load(struct env *env, const struct config *config, const char *path, const char *kind,
               uint64_t fields[LABEL_FIELDS], char **why);

/* Waits until the file is on disk. */
int label_save(struct env *env, const struct config *config, const char *path, const char *kind,
               const uint64_t fields[LABEL_FIELDS]);
