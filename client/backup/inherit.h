/* inherit.h: the parts of a restore that change the map, or speak to chunkservers. Each waits. */
#pragma once

#include "client/backup/backup.h"

/* Sets SETTING_RESTORE; an empty value removes it. */
int inherit_set_stage(struct client *client, const char *value);

/* Lets the backup's chunkservers in, and gives them time to come. */
int inherit_chunkservers(struct client *client, const Pb__BackupHead *head,
                         struct restore_report *report);

/* Has each chunkserver report what it holds, since copies may have moved after the backup. */
int inherit_copies(struct client *client);

/* Brings back the settings, the chunkservers' modes, and the keys that were not revoked since. */
int inherit_map(struct client *client, const Pb__Map *saved, struct restore_report *report);
