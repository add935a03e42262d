/* settings.h: the keys of rfs.conf, and what each accepts. For conf.c. */
#pragma once
#include "base/config/conf.h"

/* Each is a bit, since a key may belong to several. */
enum section { IN_CLUSTER = 1, IN_METASERVER = 2, IN_CHUNKSERVER = 4 };

struct setting;

/* Ignores case, and takes '-' and ' ' for '_'. If there is none, *why names the nearest key. */
const struct setting *setting_find(enum section section, const char *key, char **why);

/* `target` is the struct conf for a key of [cluster], and else the struct conf_daemon. */
bool setting_apply(const struct setting *setting, void *target, const char *value, char **why);

/* Returns `text` trimmed and without the quotes around it, or NULL if they do not match. */
char *setting_unquote(const char *text);

/* Gives the first of `stops` that is outside quotes, or the end of the text. */
const char *setting_scan(const char *text, const char *stops);
