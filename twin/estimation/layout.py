"""What estimation derives from a site once, and every cycle reuses."""

from twin.estimation.instruments import Instruments
from twin.estimation.operation import Operation
from twin.estimation.parameters import Parameters
from twin.estimation.screening import Screen
from twin.estimation.zones import find_zones
from twin.site.model import Site
from twin.text.calendar import calendar_for


class Layout:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.operation = Operation(site.network)
        self.instruments = Instruments(site)
        self.screen = Screen(site, self.instruments)
        self.zones = find_zones(site)
        self.parameters = Parameters(site, self.instruments, self.zones)
        self.calendar = calendar_for(site.settings.timezone, site.settings.holidays)
