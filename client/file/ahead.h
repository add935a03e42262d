/* ahead.h: reads ahead of a handle that reads in sequence, further the longer it has done so. */
#pragma once
#include "client/file/node.h"

/* Gives the committed bytes of a range within the inode's size: fewer if the file has shrunk. */
int ahead_read(struct open_file *file, const Pb__Inode *inode, uint64_t offset, size_t size,
               GBytes **out);

void ahead_forget(struct open_file *file);

/* Frees what idle handles have read ahead. Returns whether there is more to do later. */
bool ahead_tidy(struct files *files);
