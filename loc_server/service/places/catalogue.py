"""The places of a folder, kept in step with the disk and with the server's maps."""

from __future__ import annotations

import threading
from functools import partial
from pathlib import Path

from loc_server.service.maps import Maps, WatchedFile
from loc_server.service.places.place import Place, checked_name, place_ids
from loc_server.service.places.scan import Scan
from loc_server.service.statuses import UnknownMapError
from slam_core.errors import InputError
from slam_core.maps.manifest import FILE_NAME


class Catalogue:
    """Finds places by id or name, and serves each one's map under its id as soon as there is one."""

    def __init__(self, folder: Path, maps: Maps) -> None:
        self.folder = folder
        self.maps = maps
        self._named = set(maps)
        """The maps that the command line names. They are not places, and keep their names."""
        self._places: dict[str, Place] = {}
        self._first_loads: dict[str, WatchedFile] = {}
        self._listing = threading.RLock()  # Guards `_places`, and is never held for long.
        self._loading = threading.RLock()  # Guards `_first_loads`, and is held while a map loads.

    @property
    def places(self) -> list[Place]:
        with self._listing:
            return sorted(self._places.values(), key=lambda place: place.name.casefold())

    def find(self, wanted: str) -> Place:
        """The place with this id, or else with this name."""
        places = self.places
        found = [place for place in places if place.id == wanted]
        found += [place for place in places if place.name == wanted]
        if not found:
            raise UnknownMapError(f"there is no place named {wanted[:60]!r}: it may have been deleted")
        return found[0]

    def find_scan(self, scan_id: str) -> tuple[Place, Scan]:
        for place in self.places:
            if scan := place.scans.get(scan_id):
                return place, scan
        raise UnknownMapError("there is no such scan: it may have been deleted")

    def create(self, text: str) -> Place:
        with self._listing:
            place = Place.create(self.folder, self._free_name(text, None))
            self._places[place.id] = place
        return place

    def rename(self, place: Place, text: str) -> None:
        with self._listing:
            place.rename(self._free_name(text, place))
        if served := self.maps.get(place.id):
            served.title = place.name

    def delete(self, place: Place) -> None:
        with self._loading:
            self._drop(place)
            place.delete()

    def refresh(self) -> None:
        """Take in the places that have appeared on disk, and let go of those that are gone."""
        with self._loading:
            ids = place_ids(self.folder) - self._named
            with self._listing:
                self._places |= {key: Place(self.folder, key) for key in ids - self._places.keys()}
            for place in self.places:
                if not place.exists:
                    self._drop(place)
                elif place.id not in self.maps:
                    self.serve(place)

    def serve(self, place: Place) -> None:
        """Load the place's map as it now is. A failure is logged, and tried again later."""
        if served := self.maps.get(place.id):
            served.refresh()
            return
        with self._loading:
            if place.id not in self._first_loads:
                manifest = place.map_folder / FILE_NAME
                self._first_loads[place.id] = WatchedFile(
                    place.id, manifest, partial(self._add, place), False
                )
            self._first_loads[place.id].refresh()

    def _add(self, place: Place) -> None:
        if place.has_map and place.id not in self.maps:
            self.maps.add(place.id, place.map_folder).title = place.name

    def _drop(self, place: Place) -> None:
        with self._listing:
            self._places.pop(place.id, None)
        self._first_loads.pop(place.id, None)
        self.maps.remove(place.id)

    def _free_name(self, text: str, own: Place | None) -> str:
        name = checked_name(text)
        others = [place for place in self._places.values() if place is not own]
        taken = [*self._named, *(place.id for place in others), *(place.name for place in others)]
        if name.casefold() in map(str.casefold, taken):
            raise InputError(f"there is a place named {name!r} already: add to it, or choose another name")
        return name
