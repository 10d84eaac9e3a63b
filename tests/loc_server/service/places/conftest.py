from unittest.mock import Mock

import pytest

from loc_server.service.maps import Maps
from loc_server.service.places.limits import ScanLimits
from loc_server.service.places.service import Places


@pytest.fixture
def places_of(tmp_path, request):
    """Opens the folder as a server does, but with no workers."""

    def opened(**limits):
        places = Places(tmp_path, Maps({}, Mock()), ScanLimits(**{"free_bytes": 0} | limits))
        request.addfinalizer(places.close)
        return places

    return opened
