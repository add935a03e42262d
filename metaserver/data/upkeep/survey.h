/*
 * survey.h: compares the records of slices with what chunkservers hold. A partition is surveyed
 * when its term begins and when a chunkserver's state changes; chunkservers report the rest. What
 * is found only marks copies as partial, or as strays. Nothing here deletes.
 */
#pragma once
#include "metaserver/data/state.h"

void survey_serve(struct engine *engine);

patrol_visitor survey_visit;
